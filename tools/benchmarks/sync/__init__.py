"""Updates of older copies, beside rsync."""
