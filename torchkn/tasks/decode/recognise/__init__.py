"""Audio in, transcripts and subtitles out."""
