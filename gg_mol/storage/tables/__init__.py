"""Reading a table of measurements from a text file or a workbook."""
