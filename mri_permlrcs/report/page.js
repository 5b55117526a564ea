// A film is one tall picture with a row for each frame. Playing it moves the picture behind its window.
for (const film of document.querySelectorAll(".film")) {
  const frames = JSON.parse(film.dataset.frames);
  const [strip, button, slider, counter] = ["img", "button", "input", "output"].map((tag) => film.querySelector(tag));
  if (frames.length < 2) continue;
  let timer = null;
  const show = (row) => {
    slider.value = row;
    strip.style.top = `${-100 * row}%`;
    counter.textContent = `frame ${frames[row]}`;
  };
  const play = (playing) => {
    clearInterval(timer);
    const advance = () => show((slider.valueAsNumber + 1) % frames.length);
    timer = playing ? setInterval(advance, 1000 * film.dataset.seconds) : null;
    button.textContent = playing ? "Pause" : "Play";
  };
  button.addEventListener("click", () => play(timer === null));
  slider.addEventListener("input", () => {
    play(false);
    show(slider.valueAsNumber);
  });
  film.querySelector(".controls").hidden = false;
  play(!matchMedia("(prefers-reduced-motion: reduce)").matches);
}
