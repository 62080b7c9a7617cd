"""Problems and profiles from files: cases in TOML, and measured tables."""
