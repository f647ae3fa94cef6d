"""What is taken out of the series before the members see them: jumps, calendar effects and passed shocks."""
