"""BPTF and REM, the two methods with which the paper compares DTRS."""
