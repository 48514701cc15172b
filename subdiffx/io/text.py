from subdiffx.runtime.text import read_text as read_text  # ALIAS
