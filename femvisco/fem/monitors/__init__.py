"""What is read off an analysis while it runs. Nothing here changes its state."""
