"""Options and messages, one module a command. Heavy libraries are imported inside the commands."""
