apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
cgroupDriver: cgroupfs
authentication:
  x509: {clientCAFile: /node/site.pem}
  webhook: {enabled: false}
authorization: {mode: AlwaysAllow}
makeIPTablesUtilChains: false
# The kubelet cannot measure this guest's disk.
localStorageCapacityIsolation: false
# The processor is emulated.
runtimeRequestTimeout: 10m
