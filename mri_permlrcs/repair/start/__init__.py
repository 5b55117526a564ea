"""Guesses at the order, from which the P updates climb. They propose, and decide nothing."""
