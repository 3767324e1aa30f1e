"""The command's exit statuses, other than 0. The last two are those that a shell gives for SIGINT and SIGPIPE."""

FAILED, WRONG_USAGE, MISSED_TOLERANCE, INTERRUPTED, PIPE_CLOSED = 1, 2, 3, 130, 141
