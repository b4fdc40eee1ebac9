"""The compiled inner loops. They work on the records of `records`, and allocate nothing."""
