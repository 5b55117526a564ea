"""How sure the winner of a contest is, readout by readout."""

import numpy as np
from scipy.special import expit, logsumexp

from .contest import MANY, Contest, Hypothesis
from .judge import DECISIVE, MODEL_ERROR, Fit
from .moves import WORTHWHILE, splices, swap_losses
from .patterns import smallest_block
from .prior import STORED
from .start.growth import run_confidence
from .start.tour import exchange_odds, has_tour, successions

_RIVALS_KEPT = 6
# Nats. The judge's own saturation keeps motion from passing for a swap. Among readouts that are shuffled anyway it
# leaves doubts that are not borne out: in seeded scans this one halves them, and no more confident readouts are wrong.
_SHUFFLED_SATURATION = 120.0


def confidence(contest: Contest) -> np.ndarray:
    """Against every swap, against the rivals that the search met and, on fixed places, against any other run."""
    best, places = contest.best, contest.places
    cost, toured = contest.prior.matrix(best.reference), best.is_deep and has_tour(places)
    of_runs = _odds_of_other_tours(best.fit) if toured else _odds_of_rivals(contest)
    fit = Fit(contest.signals, best.sources, _SHUFFLED_SATURATION) if contest.prior.shuffled > 1 else best.fit
    found = expit(-np.maximum(logsumexp(-swap_losses(fit, cost), axis=1), of_runs))
    return np.minimum(found, run_confidence(best.fit, cost)) if places.fixed and not toured else found


def upright(contest: Contest) -> float:
    """The probability of the image among its likeliest shifts and mirror images."""
    best, places, against = contest.best, contest.places, [0.0]
    for is_mirrored, images in enumerate(contest.images() if places.fixed else []):
        sources, reference = contest.cheapest(images[(images != best.sources).any(axis=1)])
        other = Hypothesis(Fit(contest.signals, sources), reference)
        # The two fit alike but for the one seam that a shift moves, and small differences mean nothing.
        advantage, seam = other.fit.advantage(best.fit), 2 * max(float(best.fit.nats(best.fit.correlation).min()), 0.0)
        odds = contest.odds(other, best) - advantage
        if is_mirrored:  # the lines' energies are as likely to fall faster on either side
            seam += MODEL_ERROR * best.fit.total(best.sources)
            odds = contest.cost(best.fit, best.sources, best.reference) - contest.cost(other.fit, sources, reference)
        odds += min(advantage + seam, 0)
        against.append(0 if odds > -DECISIVE else odds)
    if places.fixed and (lines := places.lines) is not None and best.reference == STORED:
        # Rows of a 3D grid that are each shifted as a whole give a sheared image, which fits almost as well.
        row = np.count_nonzero(lines[0, :, 0] == lines[0, places.innermost, 0])
        moved = np.mean(best.sources != np.arange(places.slots))
        against += [0.0] * bool(lines.shape[-1] > 1 and moved > 0.25 and (smallest_block(best.sources) or 0) >= row)
    return float(np.exp(-logsumexp(against)))


def _odds_of_rivals(contest: Contest) -> np.ndarray:
    """For each place, the log odds of the likeliest rival that differs there, whole or as one run."""
    fit, prior, reference = contest.best.fit, contest.prior, contest.best.reference
    rivals = sorted(contest.rivals, key=lambda rival: rival.fit.advantage(fit))[-_RIVALS_KEPT:]
    against, own = np.full(len(fit.sources), -np.inf), prior.description(fit.sources, reference)
    for sources in {rival.sources.tobytes(): rival.sources for rival in rivals}.values():
        for other, gained in splices(fit, sources, prior.energy):
            if (differs := other != fit.sources).sum() > 2:
                dearer = float(prior.description(other, reference) - own)
                if gained - dearer > -DECISIVE:  # only now is its luck worth working out
                    dearer = contest.cost(fit, other, reference) - contest.cost(fit, fit.sources, reference)
                against[differs] = np.maximum(against[differs], gained - dearer)
    for rival in rivals:
        differs = rival.sources != fit.sources
        against[differs] = np.maximum(against[differs], _odds_despite_model_error(contest, rival))
    return against


def _odds_despite_model_error(contest: Contest, rival: Hypothesis) -> float:
    """Vuong's test. Two arrangements that each fit better in many places are both likely to be wrong."""
    best = contest.best
    mine, theirs = (one.fit.nats(one.fit.correlation)[0, np.argsort(one.sources)] for one in (best, rival))
    moved = np.argsort(rival.sources) != np.argsort(best.sources)
    if np.count_nonzero(moved & (np.abs(mine - theirs) > WORTHWHILE)) < min(MANY, len(mine) / 2):
        return -np.inf
    odds, advantage = contest.odds(rival, best), rival.fit.advantage(best.fit)
    # Fixed places have many wrong orders that hold together. Elsewhere only the rival's gains cast doubt.
    spread = len(mine) * np.var(mine - theirs) if contest.places.fixed else 2 * np.sum((theirs - mine).clip(0) ** 2)
    doubted = -(min(advantage, 0) ** 2) / (spread + 1) / 2
    return float(max(odds, doubted + min(odds - advantage, 0)))


def _odds_of_other_tours(fit: Fit) -> np.ndarray:
    """The central line stays, and the others lie on a ring that starts from it."""
    places = fit.signals.places
    centre = int(np.flatnonzero(places.sequence == places.innermost)[0])
    odds = exchange_odds(np.roll(successions(fit, None), -centre, axis=(0, 1)))
    return np.asarray(np.log(np.roll(odds, centre) + 1e-300)[np.argsort(places.sequence)])
