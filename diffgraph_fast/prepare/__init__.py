"""From the rows that a fit is given to one `Prepared` object, with notes on what could mislead the graph."""
