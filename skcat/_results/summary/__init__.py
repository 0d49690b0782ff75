"""The report of a fit: a draft, the parts that write into it, and its layout."""
