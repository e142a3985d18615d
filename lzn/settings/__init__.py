"""Settings, as flags, config keys and Python keywords."""
