"""The simulated world, the board emulator and Monte Carlo studies."""
