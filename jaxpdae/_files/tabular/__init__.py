"""Tables of numbers as laboratories save them: delimited text, workbooks and arrays.

A misread table gives a wrong fit that looks right. So whatever may be a unit, a label or a mask is
either used or entered in the table's `Account`, and what has two meanings is refused or warned
about, with the option of `Reading` that settles it.

A file becomes rows of texts (`rows`, `workbooks`). `layout` finds the heading and sorts the other
rows, and `tables` cuts them into `RawColumn`s; `arrays` makes those of what is in memory.
`selection` keeps the rows that are asked for. `columns` turns them into numbers in the
problem's units, the same way for every source.
"""
