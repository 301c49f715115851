"""The pandera schemas and the Parquet store."""
