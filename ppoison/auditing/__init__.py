"""The audit: which thief to set on which defense next, and what to conclude. It runs nothing itself."""
