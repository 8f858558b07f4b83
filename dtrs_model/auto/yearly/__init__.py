"""What comes back every year: the evidence behind the yearly peaks and the holidays' windows.

grid.py        Which period of one year is like which of another.
tables.py      Groups' sales as tables of years by places, from all sales down to single series.
smoothing.py   The moving averages that leave only what is sharp in such a table.
recurrence.py  How much of what it shows at a place will come again.
windows.py     The search for the days before and after a holiday in which sales differ.
"""
