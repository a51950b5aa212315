"""What every agent builds on: data, regressions, the verdict, files and SB3's conventions."""
