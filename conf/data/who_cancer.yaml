# The cancer study of Huynh and Ludkovski, on WHO's deaths. Ill-defined deaths are not redistributed.
source: who
countries_if_present: [CZE, DEUTNP, POL] # data.countries replaces these, and must all be present
sexes: [female, male]
ages: [50, 84]
years: [1998, 2016]
causes: cancer5
