"""Text that people write or read: values, files, and what is safe to show."""
