# The study of Zhang et al. (2023): 19 age groups and six causes, bridged across ICD-7 to ICD-10.
source: who
countries: [USA]
sexes: [male]
age_groups: [0, 1, 5, 10, 15, 20, 25, 30, 35, 40, 45, 50, 55, 60, 65, 70, 75, 80, 85]
years: [1950, 2007]
causes: major6
icd_changes: {USA: [1968, 1979, 1999]}
