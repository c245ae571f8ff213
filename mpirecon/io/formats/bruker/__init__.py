"""Reading the scan folders of Bruker ParaVision, by presenting each as an MDF."""
