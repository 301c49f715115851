"""One offline HTML page for a stored run.

Python reads the store and writes the findings and tables; the scripts in `static` draw the charts.
"""
