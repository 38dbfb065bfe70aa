"""One module for each value of `experiment=`."""
