apiVersion: v2
name: dicomweb-gateway
description: A streaming DICOMweb gateway for DIMSE archives and folders of DICOM files
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
