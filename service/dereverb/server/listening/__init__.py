"""/v1/listen: live transcripts, by Deepgram's protocol."""
