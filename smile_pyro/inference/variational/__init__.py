"""MAP and mean-field: one ascent of the evidence lower bound (ELBO), in the structured mean-field family

    q(theta) * prod_k q(mu_k) * prod_i q(z_i) q(V_i | z_i, mu, theta).

A vector's factor is its prior times a message from the data, ``vMF(h_i + kappa mu[z_i])``, so it follows its
centre and the concentration. A centre's factor is von Mises-Fisher. Under mean-field, each element of every
other site (theta) is normal on its unconstrained scale. Under MAP, theta is a point.

MAP cannot take the vectors or the centres as points too, as the density would then grow without limit in
kappa.
"""
