from subdiffx.measurements import read_table as read_table  # ALIAS
