"""Whether error bars, and errors on request, hold."""
