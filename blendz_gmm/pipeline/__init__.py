"""One function a command, from paths to paths."""
