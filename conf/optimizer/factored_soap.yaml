name: factored_soap
