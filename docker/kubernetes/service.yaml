apiVersion: v1
kind: Service
metadata:
  name: dereverb
spec:
  selector: { app: dereverb }
  ports:
    - { name: http, port: 8000, targetPort: http }
