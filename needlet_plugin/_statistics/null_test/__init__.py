"""Whether two maps of one sky agree."""
