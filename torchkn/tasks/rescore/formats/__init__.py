"""N-best lists and references, in the formats of the toolkits that write them.

A format is one file that defines a `source.Format`, and one line in `detect.FORMATS`.
"""
