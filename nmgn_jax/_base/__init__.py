"""Array and tracing tools that every layer may use."""
