"""The command line: configuration, run directories, tracking and figures."""
