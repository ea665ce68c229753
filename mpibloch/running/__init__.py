"""From a simulation to a result file: tiles, restart and writing."""
