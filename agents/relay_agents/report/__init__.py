"""What all reports are made of: words, tables, pages and plots."""
