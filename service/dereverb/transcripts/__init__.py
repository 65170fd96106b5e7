"""Transcripts of enhanced speech, which the server and the command line share."""
