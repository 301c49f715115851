"""The mathematics: arrays and frozen dataclasses, with no files, clocks or Prefect."""
