"""Arguments, progress and messages; one file a command."""
