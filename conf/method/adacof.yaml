name: adacof
