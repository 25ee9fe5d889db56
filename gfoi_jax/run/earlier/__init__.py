"""All that is kept only to open what earlier releases stored.

modules.py      the names under which pickles hold their classes
chart.py        one such module, whose classes have been renamed
tuples.py       results that were pickled as tuples
zip_formats.py  checkpoints of formats 1 and 2
"""
