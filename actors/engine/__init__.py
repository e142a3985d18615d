"""The receiver whose stages run in actors. It serves live streams and recordings alike."""
