"""What a piece of text is: a number, a date, or a slip in a column of them."""
