name: mlr
degree: 1 # of the polynomial in the year: 1, 2 or 3
jump_off: fitted # fitted or observed
