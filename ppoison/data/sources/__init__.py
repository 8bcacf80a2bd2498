"""What reads a dataset or a query source."""
