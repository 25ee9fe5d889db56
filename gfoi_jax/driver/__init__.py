"""`minimize`: all that happens on the host, between compiled chunks of steps."""
