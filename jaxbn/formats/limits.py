"""What a file may ask for. Each is checked before anything of that size is allocated."""

MAX_FILE_BYTES = 2**28  # after decompression
MAX_VARIABLES = 1_000_000
MAX_PARENTS = 31
MAX_TABLE_ENTRIES = 2**26  # over all tables; one BIF `default` line can stand for any number
MAX_NESTING = 200  # of XML elements
MAX_XML_ELEMENTS = 5_000_000
MAX_CELLS = 2**27  # in a table of cases
