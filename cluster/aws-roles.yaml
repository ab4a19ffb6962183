# The rights that cluster/aws.yaml needs, as a CloudFormation stack. Make it once for each account:
#     aws cloudformation deploy --stack-name kaa-ray --template-file cluster/aws-roles.yaml \
#         --capabilities CAPABILITY_NAMED_IAM --parameter-overrides Bucket=YOUR_BUCKET
AWSTemplateFormatVersion: "2010-09-09"
Description: Roles for the head and the workers of a Kaa-Ray cluster

Parameters:
  Bucket:
    Type: String
    Default: ""
    Description: The bucket for s3:// results. Without one, no node has any right to S3.

Conditions:
  HasBucket: {"Fn::Not": [{"Fn::Equals": [{Ref: Bucket}, ""]}]}

Resources:
  WorkerRole:
    Type: AWS::IAM::Role
    Properties:
      RoleName: kaa-ray-worker
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Action: "sts:AssumeRole", Principal: {Service: ec2.amazonaws.com}}

  HeadRole:
    Type: AWS::IAM::Role
    Properties:
      RoleName: kaa-ray-head
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Action: "sts:AssumeRole", Principal: {Service: ec2.amazonaws.com}}

  Launching:
    Type: AWS::IAM::Policy
    Properties:
      PolicyName: launch-workers
      Roles: [{Ref: HeadRole}]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action:
              - ec2:CreateTags
              - ec2:Describe*
              - ec2:RunInstances
              - ec2:TerminateInstances
            Resource: "*"
          # EC2 looks up a resolve:ssm: image with the rights of whoever launches it.
          - Effect: Allow
            Action: ssm:GetParameters
            Resource: arn:aws:ssm:*:*:parameter/aws/service/canonical/*
          - Effect: Allow
            Action: iam:PassRole
            Resource: {"Fn::GetAtt": [WorkerRole, Arn]}
          # An account's first spot request makes this role.
          - Effect: Allow
            Action: iam:CreateServiceLinkedRole
            Resource: arn:aws:iam::*:role/aws-service-role/spot.amazonaws.com/*

  Results:
    Type: AWS::IAM::Policy
    Condition: HasBucket
    Properties:
      PolicyName: store-results
      Roles: [{Ref: HeadRole}, {Ref: WorkerRole}]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action:
              - s3:AbortMultipartUpload
              - s3:DeleteObject
              - s3:GetObject
              - s3:ListBucket
              - s3:PutObject
            Resource:
              - {"Fn::Sub": "arn:aws:s3:::${Bucket}"}
              - {"Fn::Sub": "arn:aws:s3:::${Bucket}/*"}

  HeadProfile:
    Type: AWS::IAM::InstanceProfile
    Properties: {InstanceProfileName: kaa-ray-head, Roles: [{Ref: HeadRole}]}

  WorkerProfile:
    Type: AWS::IAM::InstanceProfile
    Properties: {InstanceProfileName: kaa-ray-worker, Roles: [{Ref: WorkerRole}]}
