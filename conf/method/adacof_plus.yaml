name: adacof_plus
