"""The command line: a file per command, arguments in and result out."""
