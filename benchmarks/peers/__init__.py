"""The market solved by general solvers. These take `core`'s input types and none of its sums."""
