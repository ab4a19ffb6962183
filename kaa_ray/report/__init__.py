"""Figures and the HTML page."""

KINDS = ("overview", "phase", "time", "volume", "width", "paving")  # of figures
MOST_FIGURES = 200  # of single runs, in a report
