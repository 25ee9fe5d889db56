"""`minimize`: all that happens on the host, between compiled stretches of steps."""
