"""Where frames go: Parquet and the live outputs."""
