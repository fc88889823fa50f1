"""The outputs that are recorded while an analysis runs. Nothing here changes the state of the analysis."""
